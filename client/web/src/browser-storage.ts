// IndexedDB for the state and localStorage for the shelf, both of this origin. Each holds a copy of
// the other: sites clear localStorage when someone logs out, and iOS loses IndexedDB for a while.
//
// A page cannot read IndexedDB before it paints, so to it a cleared localStorage looks like a new
// visitor's. A cookie with a constant value tells the two apart.

import { FedabError } from "./errors.js";
import { BLANK } from "./state.js";
import { blocked, type Edit, type Storage, tolerate } from "./storage.js";

const COPY = "fedab/state";
const JOURNAL = /^fedab\/[0-9a-f]{16}\/(mark|version)\//;
const COOKIE = "fedab=1";
const COOKIE_SECONDS = 400 * 86_400; // the most that browsers allow

export function browserStorage(): Storage {
  const keys = () => Object.keys(localStorage);
  const copy = () => localStorage.getItem(COPY) ?? undefined;
  const hasState = () =>
    keys().some((key) => JOURNAL.test(key)) ||
    tolerate(() => document.cookie.split("; ").includes(COOKIE));
  let renewed = false;
  const renewCookie = () => {
    if (renewed) return;
    renewed = true;
    const cookie = `${COOKIE}; path=/; max-age=${COOKIE_SECONDS}; samesite=strict`;
    tolerate(() => Object.assign(document, { cookie }));
  };
  return {
    shelf: {
      keys,
      get: (key) => localStorage.getItem(key),
      set: (key, text) => localStorage.setItem(key, text),
      delete: (key) => localStorage.removeItem(key),
    },
    peek: () => copy() ?? (hasState() ? undefined : ""),
    async update(change) {
      // Copied only once it is durable, as a page acts on the copy.
      const text = await edit("state", (kept) => change(kept ?? tolerate(copy)));
      if (text !== BLANK) renewCookie();
      tolerate(() => {
        if (copy() === text) return;
        localStorage.removeItem(COPY); // if there is no room, none is better than an old one
        localStorage.setItem(COPY, text);
      });
    },
    async backUp(name, change) {
      renewCookie();
      await edit(`backup/${name}`, change);
    },
  };
}

/** A connection that was lost often works when it is opened again. */
async function edit(key: string, change: Edit, tries = 2): Promise<string> {
  let database: IDBDatabase | undefined;
  try {
    database = await open();
    return await transact(database, key, change);
  } catch (error) {
    if (error instanceof FedabError) throw error;
    if (tries > 1) return edit(key, change, tries - 1);
    throw blocked(error);
  } finally {
    database?.close();
  }
}

function open(): Promise<IDBDatabase> {
  return new Promise((resolve, reject) => {
    const request = indexedDB.open("fedab", 1);
    request.onupgradeneeded = () => request.result.createObjectStore("device");
    request.onsuccess = () => resolve(request.result);
    request.onerror = () => reject(request.error);
  });
}

function transact(database: IDBDatabase, key: string, change: Edit): Promise<string> {
  return new Promise((resolve, reject) => {
    const transaction = database.transaction("device", "readwrite", { durability: "strict" });
    const store = transaction.objectStore("device");
    const before = store.get(key);
    let after = "";
    before.onsuccess = () => {
      try {
        after = change(before.result);
        if (!after) store.delete(key);
        else if (after !== before.result) store.put(after, key);
      } catch (error) {
        reject(error);
      }
    };
    transaction.oncomplete = () => resolve(after);
    transaction.onabort = () => reject(transaction.error);
  });
}
