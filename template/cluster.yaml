# yaml-language-server: $schema=./node_modules/byzgrove/cluster.schema.json
name: bank
app: ./bank.ts
partitioning: range
f: 1 # each group has 3f+1 replicas, and tolerates f faulty ones
tree:
  hub:
    auxiliary: true # orders and relays, holds no keys
    children:
      east: {} # owns the lowest keys
      west: { from: m } # owns keys from "m" up
