// What a device needs in a React Native app. The app passes in its own modules.

import { FedabError, warn } from "./errors.js";
import type { Lifecycle } from "./lifecycle.js";
import { blocked, type Storage } from "./storage.js";

const STATE = "fedab/state";

/** As `@react-native-async-storage/async-storage` has it. */
export interface AsyncStorage {
  getAllKeys(): Promise<readonly string[]>;
  getItem(key: string): Promise<string | null>;
  setItem(key: string, text: string): Promise<unknown>;
  removeItem(key: string): Promise<unknown>;
}

/** As `react-native` has it. */
export interface AppState {
  readonly currentState: string | null;
  addEventListener(type: "change", listener: (state: string) => void): { remove(): void };
}

export interface NativeModules {
  readonly storage: AsyncStorage;
  readonly appState: AppState;
  /** The system's secure randomness, as `expo-crypto` has it. It becomes the global
   * `crypto.getRandomValues`, unless the app has one. */
  readonly getRandomValues?: (bytes: Uint8Array) => unknown;
}

/** An app's lifecycle, which can be told that leaving the foreground does not end the visit. */
export interface NativeLifecycle extends Lifecycle {
  /**
   * Runs `work`, and makes no request because the app leaves or comes back meanwhile. Wrap whatever
   * only some people open, such as a payment sheet: Android reports that as "background".
   */
  quietly<T>(work: () => Promise<T>): Promise<T>;
}

/** Options for the app's one `Device` or `FedabProvider`. Call it once, as the app starts. */
export async function nativeOptions(
  modules: NativeModules,
): Promise<{ storage: Storage; lifecycle: NativeLifecycle }> {
  provideRandomness(modules.getRandomValues);
  return { storage: await load(modules.storage), lifecycle: follow(modules.appState) };
}

function provideRandomness(fill: NativeModules["getRandomValues"]): void {
  const scope = globalThis as { crypto?: { getRandomValues?: unknown } };
  if (scope.crypto?.getRandomValues) return;
  if (!fill) {
    const advice =
      "Give `getRandomValues` from expo-crypto, or import react-native-get-random-values.";
    throw new FedabError("invalid-input", `This app has no secure randomness. ${advice}`);
  }
  scope.crypto ??= {};
  scope.crypto.getRandomValues = (bytes: Uint8Array) => {
    fill(bytes);
    return bytes;
  };
}

/** All is read once. The shelf then answers from memory, and its writes follow in order. */
async function load(store: AsyncStorage): Promise<Storage> {
  const texts = new Map<string, string>();
  try {
    for (const key of await store.getAllKeys()) {
      const text = key.startsWith("fedab/") ? await store.getItem(key) : null;
      if (text !== null) texts.set(key, text);
    }
  } catch (error) {
    throw blocked(error);
  }
  let queue: Promise<unknown> = Promise.resolve();
  const inTurn = <T>(work: () => Promise<T>): Promise<T> => {
    const done = queue.then(work);
    queue = done.catch(() => {});
    return done;
  };
  return {
    peek: () => texts.get(STATE) ?? "",
    update: (change) =>
      inTurn(async () => {
        const text = change(texts.get(STATE));
        if (text === texts.get(STATE)) return;
        await store.setItem(STATE, text).catch((error) => Promise.reject(blocked(error)));
        texts.set(STATE, text);
      }),
    backUp: async () => {}, // an app that clears its storage clears the state too
    shelf: {
      keys: () => [...texts.keys()],
      get: (key) => texts.get(key),
      set(key, text) {
        texts.set(key, text);
        inTurn(() => store.setItem(key, text)).catch(warn);
      },
      delete(key) {
        texts.delete(key);
        inTurn(() => store.removeItem(key)).catch(warn);
      },
    },
  };
}

function follow(appState: AppState): NativeLifecycle {
  let quiet = 0;
  /** The app is in the background, and went there quietly. */
  let awayQuietly = false;
  return {
    inView: () => appState.currentState !== "background" || awayQuietly,
    // "inactive" does not count: iOS reports it for a payment sheet, Face ID or a permission dialog.
    watch({ leave, comeBack }) {
      let away = appState.currentState === "background";
      const listening = appState.addEventListener("change", (state) => {
        if (state === "active") {
          const wasAway = away;
          [away, awayQuietly] = [false, false];
          if (wasAway) comeBack();
        } else if (state === "background" && !away) {
          awayQuietly ||= quiet > 0;
          away = !awayQuietly;
          if (away) leave(false);
        }
      });
      return () => listening.remove();
    },
    async quietly(work) {
      quiet++;
      try {
        return await work();
      } finally {
        quiet--;
      }
    },
  };
}
