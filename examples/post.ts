import type { EffectCall } from 'byzgrove'

/** Sends JSON with the effect's idempotency key. An error makes the replica try again. */
export async function post<Answer>(url: string, body: unknown, { key, signal }: EffectCall): Promise<Answer> {
  const headers = { 'content-type': 'application/json', 'idempotency-key': key }
  const response = await fetch(url, { method: 'POST', body: JSON.stringify(body), headers, signal })
  if (!response.ok) throw new Error(`${url} answered ${response.status}`)
  return (await response.json()) as Answer
}
