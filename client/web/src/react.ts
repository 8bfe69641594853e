"use client";

// Hooks for React and React Native. A server renders no arm, so no page paints a wrong one.

import {
  createContext,
  createElement,
  type ReactNode,
  useCallback,
  useContext,
  useEffect,
  useLayoutEffect,
  useRef,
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

interface Provided {
  readonly device: Device;
  readonly experiments: FedabProviderProps["experiments"];
  /** Throws if the device is the stand-in for server rendering, where no effect runs. */
  checkUsable(): void;
}

const Fedab = createContext<Provided | null>(null);

/** Holds one device, made from the first props. Put it above the router. */
export function FedabProvider({ server, experiments, children, ...options }: FedabProviderProps) {
  // React may throw a render away, so only effects use the device.
  const [value] = useState(() => provide(server, experiments, options));
  const resumed = useRef(false);
  // A Suspense boundary above undoes layout effects whenever a lazy route loads, and then runs them
  // again. A request at either moment would tell which route the visitor has reached.
  useLayoutEffect(() => {
    if (resumed.current) return;
    value.checkUsable();
    resumed.current = true;
    for (const experiment of Object.keys(value.experiments)) void value.device.resume(experiment);
  }, [value]);
  useEffect(
    () => () => {
      resumed.current = false;
      void value.device.close();
    },
    [value],
  );
  return createElement(Fedab.Provider, { value }, children);
}

/** Enrols the visitor. Undefined until the arm is known: show neither arm meanwhile. */
export function useArm(experiment: string): string | undefined {
  const { device, experiments, checkUsable } = useFedab();
  const options = experiments[experiment];
  if (!options) {
    throw new FedabError(
      "not-found",
      `Add ${quoted(experiment)} to FedabProvider's \`experiments\`.`,
    );
  }
  const [enrolledIn, setEnrolledIn] = useState<string>();
  // React renders again before it paints, so an arm that is known at once is in the first paint.
  useLayoutEffect(() => {
    checkUsable();
    device.arm(experiment, options);
    setEnrolledIn(experiment);
  }, [device, experiment, options, checkUsable]);
  return useSyncExternalStore(
    useCallback((changed: () => void) => device.subscribe(changed), [device]),
    () => (enrolledIn === experiment ? device.arm(experiment, options) : undefined),
    () => undefined,
  );
}

/** For `record` and `optOut`, in event handlers. */
export function useDevice(): Device {
  return useFedab().device;
}

function useFedab(): Provided {
  const value = useContext(Fedab);
  if (value) return value;
  throw new FedabError("invalid-input", "This component needs a FedabProvider above it.");
}

function provide(
  server: string,
  experiments: Provided["experiments"],
  options: DeviceOptions,
): Provided {
  if (options.storage || inPage()) {
    return { device: new Device(server, options), experiments, checkUsable() {} };
  }
  const checkUsable = (): never => {
    const advice = "In React Native, pass it what `nativeOptions` gives.";
    throw new FedabError(
      "invalid-input",
      `Outside a page, FedabProvider needs \`storage\`. ${advice}`,
    );
  };
  const standIn = { ...options, storage: memoryStorage(), fetch: checkUsable };
  return { device: new Device("https://unused.invalid", standIn), experiments, checkUsable };
}
