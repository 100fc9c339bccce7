name: overdrafts
app: ./overdrafts.ts
tree: # keys are spread by hash, the default
  main:
    children:
      left: {}
      right: {}
