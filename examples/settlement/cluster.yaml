name: settlement
app: ./settlement.ts
partitioning: range
f: 1
tree:
  hub:
    auxiliary: true
    children:
      east: {}
      west: { from: m }
