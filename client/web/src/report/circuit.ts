// The vector that a report shares, and the two factors of each check on it.

export class Circuit {
  readonly vector: number[] = [];
  readonly checks: (readonly [left: number, right: number])[] = [];

  /** Appends a count's bits, lowest first, and gives it back. */
  count(count: number, bits: number): number {
    for (let place = 0; place < bits; place++) this.#bit((count >> place) & 1);
    return count;
  }

  /** Appends so many bits, of which the one at `own` is set, if there is one. */
  atMostOne(own: number, size: number): number[] {
    const bits = Array.from({ length: size }, (_, place) => this.#bit(Number(place === own)));
    const sum = bits.reduce((all, bit) => all + bit, 0);
    this.checks.push([sum, sum - 1]);
    return bits;
  }

  product(left: number, right: number): number {
    this.vector.push(left * right);
    this.checks.push([left, right]);
    return left * right;
  }

  #bit(bit: number): number {
    this.vector.push(bit);
    this.checks.push([bit, bit - 1]);
    return bit;
  }
}
