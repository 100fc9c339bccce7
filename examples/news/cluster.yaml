name: news
app: ./news.ts
partitioning: range
tree:
  hub:
    auxiliary: true
    children:
      east: {}
      west: { from: m }
