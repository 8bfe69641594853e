// A browser profile in memory: as much of a page's globals as `browserStorage` uses.

import { browserStorage } from "../../src/browser-storage.js";
import type { Storage } from "../../src/index.js";

type Texts = Record<string, string>;
type Listeners = Record<string, (() => void) | undefined>;

export interface Disk {
  readonly local: Texts;
  readonly database: Map<string, string>;
  readonly cookie: string;
}

/** Makes this process a browser with a copy of that disk. Gives the function that copies it again. */
export function mountDisk(disk: Disk = { local: {}, database: new Map(), cookie: "" }): () => Disk {
  const { local, database, cookie } = structuredClone(disk);
  let jar = cookie;
  const document = {
    get cookie() {
      return jar;
    },
    set cookie(line: string) {
      jar = line.replace(/;.*/, "");
    },
    addEventListener() {},
    removeEventListener() {},
  };
  const localStorage = Object.setPrototypeOf(local, {
    getItem: (key: string) => local[key] ?? null,
    setItem: (key: string, text: string) => Object.assign(local, { [key]: text }),
    removeItem: (key: string) => delete local[key],
    clear: () => Object.keys(local).map((key) => delete local[key]),
  });
  const globals = {
    document,
    localStorage,
    indexedDB: indexed(database),
    navigator: { userAgent: "" },
  };
  for (const [name, value] of Object.entries(globals)) {
    Object.defineProperty(globalThis, name, { value, configurable: true });
  }
  return () => structuredClone({ local: { ...local }, database, cookie: document.cookie });
}

/** A page's storage, which does nothing more once the page has ended. */
export function pageStorage(alive: () => boolean): Storage {
  const storage = browserStorage();
  const { shelf } = storage;
  const never = () => new Promise<never>(() => {});
  return {
    peek: () => storage.peek?.(),
    update: (change) => (alive() ? storage.update(change) : never()),
    backUp: async (name, change) => (alive() ? storage.backUp?.(name, change) : never()),
    shelf: {
      ...shelf,
      set: (key, text) => alive() && shelf.set(key, text),
      delete: (key) => alive() && shelf.delete(key),
    },
  };
}

function indexed(database: Map<string, string>) {
  const request = (result: () => unknown, then = () => {}) => {
    const made: { result?: unknown; onsuccess?: () => void } = {};
    queueMicrotask(() => {
      made.result = result();
      made.onsuccess?.();
      then();
    });
    return made;
  };
  const transaction = () => {
    const listeners: Listeners = {};
    const store = {
      get: (key: string) =>
        request(
          () => database.get(key),
          () => listeners.oncomplete?.(),
        ),
      put: (text: string, key: string) => database.set(key, text),
      delete: (key: string) => database.delete(key),
    };
    return Object.assign(listeners, { objectStore: () => store });
  };
  return { open: () => request(() => ({ transaction, close() {} })) };
}
