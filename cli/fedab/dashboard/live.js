// Keeps the page current: fetches it again, and replaces only the parts that have changed, so that
// the reader's place and selection stay. Each child of <main> has an id.

const PAUSE_MS = 2000;
const PATIENCE_MS = 15000;

const main = document.querySelector("main");
const offline = document.getElementById("offline");
const loggedOut = document.getElementById("logged-out");
let version = "";

function show(page) {
  const parts = [...page.querySelector("main").children].map((part) => {
    const shown = document.getElementById(part.id);
    return shown?.isEqualNode(part) ? shown : part;
  });
  for (const part of [...main.children]) if (!parts.includes(part)) part.remove();
  parts.forEach((part, place) => {
    if (main.children[place] !== part) main.insertBefore(part, main.children[place] ?? null);
  });
  document.title = page.title;
}

async function refresh() {
  const reply = await fetch(location.origin + location.pathname + location.search, {
    headers: { "If-None-Match": version, "X-Requested-With": "fetch" },
    signal: AbortSignal.timeout(PATIENCE_MS),
  });
  loggedOut.hidden = reply.status !== 401;
  if (reply.status === 304 || reply.status === 401) return;
  show(new DOMParser().parseFromString(await reply.text(), "text/html"));
  version = reply.headers.get("ETag") ?? "";
}

// Each request with an old password would count as a failed login.
while (loggedOut.hidden) {
  await new Promise((resolve) => setTimeout(resolve, PAUSE_MS));
  if (document.hidden) continue;
  offline.hidden = await refresh().then(() => true, () => false);
}
