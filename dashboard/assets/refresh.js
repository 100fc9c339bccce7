/* global AbortSignal, DOMParser, document, fetch, getSelection, location, setTimeout */
const PERIOD_MS = 1000
const TIMEOUT_MS = 5000

async function refresh() {
  const response = await fetch(location.pathname, { signal: AbortSignal.timeout(TIMEOUT_MS) })
  if (!response.ok) throw new Error(response.statusText)
  const page = new DOMParser().parseFromString(await response.text(), 'text/html')
  const selection = getSelection()
  for (const shown of document.querySelectorAll('[data-live]')) {
    const fresh = page.getElementById(shown.id)
    // Replacing text would take away a selection that the reader is about to copy.
    const isSelected = !selection.isCollapsed && shown.contains(selection.anchorNode)
    if (!isSelected && !shown.isEqualNode(fresh)) shown.replaceChildren(...fresh.childNodes)
  }
}

for (;;) {
  await new Promise((resolve) => setTimeout(resolve, PERIOD_MS))
  document.getElementById('stale').hidden = await refresh().then(
    () => true,
    () => false,
  )
}
