name: social
app: ./social.ts
partitioning: range
tree:
  hub:
    auxiliary: true
    children:
      east: {}
      west: { from: m }
