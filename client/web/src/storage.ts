// Where a device keeps things. A browser has no store that is both locked and synchronous, and a
// device needs each: a lock to enrol once, and no waiting when its page closes.

import { FedabError } from "./errors.js";

export interface Storage {
  /** Replaces the state's text, alone among all tabs, and durably before it resolves. */
  update(change: (text: string | undefined) => string): Promise<void>;
  /** Synchronous and unlocked: another tab sees the writes in order, but may see them late. */
  readonly shelf: Shelf;
}

export interface Shelf {
  keys(): Iterable<string>;
  get(key: string): string | null | undefined;
  set(key: string, text: string): void;
  delete(key: string): void;
}

/** For a simulated device. Its ledger lasts no longer than the object. */
export function memoryStorage(): Storage {
  let state: string | undefined;
  return {
    shelf: new Map(),
    async update(change) {
      state = change(state);
    },
  };
}

/** IndexedDB for the state and localStorage for the shelf, both of this origin. */
export function browserStorage(): Storage {
  return {
    shelf: {
      keys: () => Object.keys(localStorage),
      get: (key) => localStorage.getItem(key),
      set: (key, text) => localStorage.setItem(key, text),
      delete: (key) => localStorage.removeItem(key),
    },
    async update(change) {
      let database: IDBDatabase | undefined;
      try {
        database = await open();
        await transact(database, change);
      } catch (error) {
        throw error instanceof FedabError ? error : blocked(error);
      } finally {
        database?.close();
      }
    },
  };
}

export function blocked(cause: unknown): FedabError {
  return new FedabError(
    "unavailable",
    `Cannot use this device's storage (${cause}). Without it, a visitor could count twice.`,
  );
}

function open(): Promise<IDBDatabase> {
  return new Promise((resolve, reject) => {
    const request = indexedDB.open("fedab", 1);
    request.onupgradeneeded = () => request.result.createObjectStore("device");
    request.onsuccess = () => resolve(request.result);
    request.onerror = () => reject(request.error);
  });
}

function transact(database: IDBDatabase, change: Parameters<Storage["update"]>[0]): Promise<void> {
  return new Promise((resolve, reject) => {
    const transaction = database.transaction("device", "readwrite", { durability: "strict" });
    const store = transaction.objectStore("device");
    const before = store.get("state");
    before.onsuccess = () => {
      try {
        const after = change(before.result);
        if (after !== before.result) store.put(after, "state");
      } catch (error) {
        reject(error);
      }
    };
    transaction.oncomplete = () => resolve();
    transaction.onabort = () => reject(transaction.error);
  });
}
