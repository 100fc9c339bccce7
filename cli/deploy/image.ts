/** The container image that Compose and Kubernetes both run. */
import { ENTRY, INSTALL } from './release.js'

/** The id of the `node` user and group in the base image. */
export const USER_ID = 1000
export const DATA_PATH = '/data'
export const KEY_FOLDER = '/run/secrets/byzgrove'
export const KEY_NAME = 'replica.key'

const entryPoint = [
  ...['node', `/opt/byzgrove/${ENTRY}`, 'replica', '--cluster', '/opt/byzgrove/cluster.yaml'],
  ...['--key', `${KEY_FOLDER}/${KEY_NAME}`, '--data', DATA_PATH],
]

export const IMAGE_FILES = {
  Dockerfile: `# One image serves every replica. The key that is mounted decides which one it is.
FROM node:22-bookworm-slim
WORKDIR /opt/byzgrove
COPY release/package.json ./
RUN ${INSTALL} && install -d -o node -g node ${DATA_PATH}
COPY release/ ./
RUN chmod -R a+rX .
USER ${USER_ID}:${USER_ID}
ENTRYPOINT ${JSON.stringify(entryPoint)}
`,
  '.dockerignore': `# Only the release enters the build, so no private key can.
*
!release
release/node_modules
**/*.key
`,
}
