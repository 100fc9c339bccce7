/** Valid cluster files that between them use every field. */
const key = (digit) => `${digit}`.repeat(63) + 'a'

export const CLUSTER_FILES = [
  `name: bank
app: [./one.ts, ./two.ts]
partitioning: range
storage: memory
workers: 2
tuning: { viewTimeoutMs: 500, checkpointBatches: 16 }
tree:
  hub:
    auxiliary: true
    children:
      east: {}
      west: { from: mü, f: 0 }
`,
  `name: store
x-sturdy: &sturdy { f: 2, replicas: 8 }
tree:
  hub:
    <<: *sturdy
    children:
      leaf: *sturdy
`,
  `name: registry
incarnation: second
f: 0
tree:
  main:
    epoch: 1
    since: 8
    replicas:
      - { id: a, address: a.example.org:7100, key: ${key(1)}, zone: north, metrics: 127.0.0.1:9100 }
      - address: /ip4/192.0.2.3/tcp/7100
        listen: '[::]:7100'
        key: ${key(2)}
clients:
  - { name: clerk, key: ${key(3)}, roles: [register] }
administrators: { threshold: 1, keys: [${key(4)}] }
accessSerial: 2
`,
]
