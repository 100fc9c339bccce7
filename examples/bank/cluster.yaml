name: bank
app: ./bank.ts
partitioning: range
f: 1
tree:
  hub:
    auxiliary: true # orders and relays, holds no keys
    children:
      east: {} # owns the lowest keys
      west: { from: m } # owns keys from "m" up
