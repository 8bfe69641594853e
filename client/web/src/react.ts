"use client";

// Hooks for React and React Native. A server renders no arm, so no page paints a wrong one.

import {
  createContext,
  createElement,
  type ReactNode,
  useCallback,
  useContext,
  useLayoutEffect,
  useState,
  useSyncExternalStore,
} from "react";
import { Device, type DeviceOptions } from "./device.js";
import type { EnrolOptions } from "./enrolment.js";
import { FedabError, quoted } from "./errors.js";
import { inPage } from "./page.js";
import { memoryStorage } from "./storage.js";

export interface FedabProviderProps extends DeviceOptions {
  readonly server: string;
  /** Every experiment that the app shows or records, with its options for `enrol`. */
  readonly experiments: Readonly<Record<string, EnrolOptions>>;
  readonly children?: ReactNode;
}

const Fedab = createContext<readonly [Device, FedabProviderProps["experiments"]] | null>(null);

/** Holds one device, made from the first props. Put it above the router. */
export function FedabProvider({ server, experiments, children, ...options }: FedabProviderProps) {
  const [value] = useState(() => {
    const onServer = !options.storage && !inPage();
    const standIn = { ...options, storage: memoryStorage(), insecure: true };
    const device = onServer ? new Device("http://localhost", standIn) : new Device(server, options);
    return [device, experiments] as const;
  });
  useLayoutEffect(() => {
    const [device, all] = value;
    // On every route, so that a report tells nothing of which one the visitor has reached.
    for (const experiment of Object.keys(all)) void device.resume(experiment);
    return () => void device.close();
  }, [value]);
  return createElement(Fedab.Provider, { value }, children);
}

/** Enrols the visitor. Undefined until the arm is known: show neither arm meanwhile. */
export function useArm(experiment: string): string | undefined {
  const [device, experiments] = useFedab();
  const options = experiments[experiment];
  if (!options) {
    throw new FedabError(
      "not-found",
      `Add ${quoted(experiment)} to FedabProvider's \`experiments\`.`,
    );
  }
  return useSyncExternalStore(
    useCallback((changed: () => void) => device.subscribe(changed), [device]),
    () => device.arm(experiment, options),
    () => undefined,
  );
}

/** For `record` and `optOut`, in event handlers. */
export function useDevice(): Device {
  return useFedab()[0];
}

function useFedab() {
  const value = useContext(Fedab);
  if (value) return value;
  throw new FedabError("invalid-input", "This component needs a FedabProvider above it.");
}
