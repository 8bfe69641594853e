// What a device needs under Node, which has no browser's storage.

import { mkdirSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { blocked, type Storage } from "./storage.js";

const STATE = "state"; // a journal's keys all hold a slash

/** One file that only its owner can read, replaced atomically. It serves one process at a time. */
export function fileStorage(path: string): Storage {
  function load(): Map<string, string> {
    try {
      return new Map(JSON.parse(readFileSync(path, "utf8")));
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code === "ENOENT") return new Map();
      throw blocked(`${path}: ${error}`);
    }
  }

  function edit(change: (kept: Map<string, string>) => unknown): void {
    const kept = load();
    change(kept);
    try {
      mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
      writeFileSync(`${path}.new`, JSON.stringify([...kept]), { mode: 0o600, flush: true });
      renameSync(`${path}.new`, path);
    } catch (error) {
      throw blocked(error);
    }
  }

  return {
    update: async (change) => edit((kept) => kept.set(STATE, change(kept.get(STATE)))),
    shelf: {
      keys: () => load().keys(),
      get: (key) => load().get(key),
      set: (key, text) => edit((kept) => kept.set(key, text)),
      delete: (key) => edit((kept) => kept.delete(key)),
    },
  };
}
