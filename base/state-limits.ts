/** What a group's state can hold. They are here so that a worker thread need not load the store and its hashing. */
export const STATE_KEY_LIMIT = 2048
export const STATE_VALUE_LIMIT = 8 * 1024 * 1024
