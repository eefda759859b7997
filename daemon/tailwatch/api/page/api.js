// Asking the daemon. A refusal becomes an error with the daemon's own words.

const DEADLINE_MS = 10000;

export async function ask(path, { body, deadline = DEADLINE_MS } = {}) {
  const posted = body && { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  const response = await fetch(`api/v1/${path}`, { ...posted, signal: AbortSignal.timeout(deadline) }).catch((cause) => {
    throw new Error("The daemon does not answer.", { cause });
  });
  const isJson = response.headers.get("Content-Type")?.includes("json");
  if (!response.ok) throw new Error(isJson ? (await response.json()).error : `The daemon answered with HTTP ${response.status}.`);
  return response.json();
}

// "03:12" is the latest such time on the market's clock.
export function marketTime(text, now) {
  const clock = text.trim().match(/^(\d\d?):(\d\d)(:\d\d)?$/);
  if (!clock || !now) return text;
  const today = new Date(`${now.slice(0, 11)}${clock[1].padStart(2, "0")}:${clock[2]}${clock[3] ?? ":00"}Z`);
  if (Number.isNaN(today.getTime())) return text;
  return new Date(today - (today > new Date(now) ? 86400e3 : 0)).toISOString();
}
