name: tax
app: ./tax.ts
partitioning: range
tree:
  hub:
    auxiliary: true
    children:
      east: {}
      west: { from: m }
