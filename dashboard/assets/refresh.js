/* global AbortSignal, DOMParser, document, Element, fetch, location, setInterval, setTimeout */
const PERIOD_MS = 1000
const TIMEOUT_MS = 5000

/** Changes only the characters that differ, so that a selection of the others stays. */
function updateText(shown, text) {
  const old = shown.data
  const most = Math.min(old.length, text.length)
  let [start, end] = [0, 0]
  while (start < most && old[start] === text[start]) start++
  while (start + end < most && old.at(-1 - end) === text.at(-1 - end)) end++
  shown.replaceData(start, old.length - start - end, text.slice(start, text.length - end))
}

function updateChildren(shown, fresh) {
  const [olds, news] = [[...shown.childNodes], [...fresh.childNodes]]
  // What is equal at the end is set aside first, since nodes may have come or gone before it.
  let next = null
  while (olds.length > 0 && news.length > 0 && olds.at(-1).isEqualNode(news.at(-1))) {
    next = olds.pop()
    news.pop()
  }
  for (const [at, node] of news.entries()) {
    if (at < olds.length) update(olds[at], node)
    else shown.insertBefore(node, next)
  }
  for (const node of olds.slice(news.length)) node.remove()
}

/** Makes a node equal to another. It keeps what it can, since replacing a node takes away the reader's selection. */
function update(shown, fresh) {
  if (shown.isEqualNode(fresh)) return
  if (shown.nodeName !== fresh.nodeName) return shown.replaceWith(fresh)
  if (!(shown instanceof Element)) return updateText(shown, fresh.data)
  for (const name of shown.getAttributeNames()) if (!fresh.hasAttribute(name)) shown.removeAttribute(name)
  for (const { name, value } of fresh.attributes)
    if (shown.getAttribute(name) !== value) shown.setAttribute(name, value)
  updateChildren(shown, fresh)
}

function showStale() {
  document.getElementById('stale').hidden = false
  const verdict = document.querySelector('#summary .pill')
  verdict.className = 'pill bad'
  verdict.textContent = 'Unknown'
}

let refreshedAtMs = Date.now()

async function refresh() {
  const askedAtMs = Date.now()
  const response = await fetch(location.pathname, {
    signal: AbortSignal.timeout(TIMEOUT_MS),
  })
  if (!response.ok) throw new Error(response.statusText)
  const page = new DOMParser().parseFromString(await response.text(), 'text/html')
  for (const shown of document.querySelectorAll('[data-live]')) update(shown, page.getElementById(shown.id))
  document.getElementById('stale').hidden = true
  refreshedAtMs = askedAtMs
}

/** Timers stand still while a tab is frozen or its machine sleeps, so the page can age with no request failing. */
function checkAge() {
  if (Date.now() - refreshedAtMs > PERIOD_MS + TIMEOUT_MS) showStale()
}

document.addEventListener('visibilitychange', checkAge)
setInterval(checkAge, PERIOD_MS)

for (;;) {
  await new Promise((resolve) => setTimeout(resolve, PERIOD_MS))
  await refresh().catch(showStale)
}
