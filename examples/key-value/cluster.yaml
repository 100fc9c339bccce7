name: key-value
app: ./key-value.ts
partitioning: range
tree:
  root: # an inner group may hold keys too
    children:
      middle:
        from: h
        children:
          leaf: { from: q }
