// Parsers from JSON to checked types.

import { FedabError, quoted } from "./errors.js";

export type Parser<T> = (value: unknown, path: string) => T;

function when<T>(fits: (value: unknown) => boolean): Parser<T> {
  return (value, path) => {
    if (fits(value)) return value as T;
    throw new FedabError("refused", `This device cannot follow ${path} = ${quoted(value)}.`);
  };
}

export const ignored: Parser<unknown> = (value) => value;
export const text = when<string>((value) => typeof value === "string");
export const number = when<number>(Number.isFinite);
export const positive = when<number>((value) => Number.isFinite(value) && Number(value) > 0);

export const bounds = when<readonly [number, number]>(
  (value) =>
    Array.isArray(value) &&
    value.length === 2 &&
    value.every((bound) => Number.isFinite(bound) && Math.abs(bound) <= 1e50) &&
    value[0] < value[1],
);

export function oneOf<const T>(...choices: T[]): Parser<T> {
  return when((value) => choices.includes(value as T));
}

export function optional<T>(parse: Parser<T>): Parser<T | undefined> {
  return (value, path) => (value == null ? undefined : parse(value, path));
}

export function list<T>(parse: Parser<T>): Parser<readonly T[]> {
  return (value, path) =>
    when<unknown[]>(Array.isArray)(value, path).map((item, i) => parse(item, `${path}[${i}]`));
}

/** An unknown key is refused: it might change what a report must hold, or what it costs. */
export function table<T>(fields: { [K in keyof T]: Parser<T[K]> }): Parser<Readonly<T>> {
  const object = when<Record<string, unknown>>((value) => value?.constructor === Object);
  return (value, path) => {
    const given = object(value, path);
    const unknown = Object.keys(given).find((key) => !Object.hasOwn(fields, key));
    if (unknown !== undefined) {
      throw new FedabError("refused", `This device does not know ${path}.${unknown}. Update it.`);
    }
    const parsers = Object.entries<Parser<unknown>>(fields);
    const parsed = parsers.map(([key, parse]) => [key, parse(given[key], `${path}.${key}`)]);
    return Object.fromEntries(parsed);
  };
}
