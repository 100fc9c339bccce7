export const MAX_GROUPS = 256
export const MAX_LEVELS = 16
