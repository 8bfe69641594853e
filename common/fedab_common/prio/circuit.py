"""What a valid vector is, how a measurement becomes one, and what the servers add up.

A *measurement* is a list of whole numbers. Each *check* on its vector has two factors, whose
product must be 0 or one of the vector's elements. Factors and outputs are affine in the vector,
so a server can compute its share of them alone.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fedab_common.errors import InvalidInput
from fedab_common.prio.field import Elements


@dataclass(frozen=True, slots=True)
class Form:
    """An affine function of a vector."""

    terms: tuple[tuple[int, int], ...] = ()  # a place in the vector, and its coefficient
    constant: int = 0

    def __add__(self, other: "Form") -> "Form":
        return Form(self.terms + other.terms, self.constant + other.constant)

    def __sub__(self, other: "Form") -> "Form":
        return self + -1 * other

    def __rmul__(self, scale: int) -> "Form":
        return Form(tuple((place, scale * c) for place, c in self.terms), scale * self.constant)

    def at(self, vector: Sequence[int] | Elements, one: int = 1) -> Any:
        """Evaluates the form, unreduced.

        For a vector's share, `one` is that server's share of 1.
        """
        return sum((c * vector[place] for place, c in self.terms), self.constant * one)


ONE = Form(constant=1)


class Circuit:
    """The checks that a report's vector must pass, and the outputs that are summed.

    `count`, `at_most_one` and `product` build it: each appends to the vector and the checks.
    """

    def __init__(self) -> None:
        self.length = 0  # of the vector
        self.maxima: list[int] = []  # of the measurement's numbers
        self.outputs: list[Form] = []
        self.products: dict[int, int] = {}  # by check, the place of its product; any other's is 0
        # Each gives the next elements, from the numbers that are left and the vector so far.
        self._encoders: list[Callable[[Iterator[int], list[int]], list[int]]] = []
        # A check's factors are places in the vector or, from −1 downwards, among `_forms`.
        self._factors: list[tuple[int, int]] = []
        self._forms: dict[Form, int] = {}

    @property
    def checks(self) -> int:
        """The number of checks."""
        return len(self._factors)

    def count(self, maximum: int) -> Form:
        """Appends the bits of a number from 0 to `maximum`, and returns the number's form.

        It is binary, but the top bit's weight makes `maximum` the largest possible sum.
        """
        low = maximum.bit_length() - 1
        weights = [*(1 << place for place in range(low)), maximum + 1 - (1 << low)]

        def encode(numbers: Iterator[int], _: list[int]) -> list[int]:
            number = next(numbers)
            top = number >> low
            rest = number - top * weights[-1]
            return [*(rest >> place & 1 for place in range(low)), top]

        self.maxima.append(maximum)
        self._encoders.append(encode)
        return Form(tuple(zip(self._bits(len(weights)), weights, strict=True)))

    def at_most_one(self, size: int) -> list[Form]:
        """Appends `size` bits of which at most one is set, and returns their forms.

        The measurement's number is the place of that bit; `size` sets none.
        """

        def encode(numbers: Iterator[int], _: list[int]) -> list[int]:
            own = next(numbers)
            return [int(place == own) for place in range(size)]

        self.maxima.append(size)
        self._encoders.append(encode)
        terms = tuple((place, 1) for place in self._bits(size))
        self._factors.append((self._place(Form(terms)),) * 2)  # their sum is a bit too
        return [Form((term,)) for term in terms]

    def product(self, left: Form, right: Form) -> Form:
        """Appends an element that must equal left·right, and returns its form."""
        self._encoders.append(lambda _, vector: [left.at(vector) * right.at(vector)])
        self.products[self.checks] = self.length
        self._factors.append((self._place(left), self._place(right)))
        self.length += 1
        return Form(((self.length - 1, 1),))

    def encode(self, measurement: Sequence[int]) -> list[int]:
        """Turns a measurement into its vector. Raises `InvalidInput` if it is out of range."""
        # The message leaves the numbers out: they are the device's secret.
        if len(measurement) != len(self.maxima) or not all(
            0 <= number <= most for number, most in zip(measurement, self.maxima, strict=True)
        ):
            raise InvalidInput(f"A report holds {len(self.maxima)} numbers, each within its range.")
        numbers = iter(measurement)
        vector: list[int] = []
        for encode in self._encoders:
            vector += encode(numbers, vector)
        return vector

    def factors(self, vectors: Elements, one: int) -> tuple[Elements, Elements]:
        """Every check's left and right factor, with a row for each vector or share of one.

        A check that is no product says that its left factor y is a bit, so its right is y − 1.
        """
        forms = [form.at(vectors.T, one) for form in reversed(self._forms)]
        values = np.column_stack([vectors, *forms])
        less = np.full(self.checks, one, object)
        less[list(self.products)] = 0
        left, right = zip(*self._factors, strict=True)
        return values[:, left], values[:, right] - less

    def _bits(self, size: int) -> range:
        places = range(self.length, self.length + size)
        self._factors += zip(places, places, strict=True)
        self.length += size
        return places

    def _place(self, form: Form) -> int:
        match form:
            case Form(((place, 1),), 0):
                return place
        return self._forms.setdefault(form, -1 - len(self._forms))


def sum_vec(length: int, maximum: int) -> Circuit:
    """The draft's SumVec circuit: `length` numbers from 0 to `maximum`, summed separately."""
    circuit = Circuit()
    circuit.outputs = [circuit.count(maximum) for _ in range(length)]
    return circuit
