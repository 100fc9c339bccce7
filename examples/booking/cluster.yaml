name: booking
app: ./booking.ts
partitioning: range
tree:
  hub:
    auxiliary: true
    children:
      east: {}
      west: { from: m }
