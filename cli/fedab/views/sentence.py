"""Our words and the user's names, kept apart until a medium joins them."""

from dataclasses import dataclass

from fedab_common.prose import listed


@dataclass(frozen=True, slots=True)
class Sentence:
    """Our words with a `{}` for each of the user's names, which every medium escapes its way."""

    words: str
    names: tuple[str, ...] = ()

    def __str__(self) -> str:
        return self.words.format(*self.names)

    def __add__(self, rest: "Sentence") -> "Sentence":
        return Sentence(self.words + rest.words, self.names + rest.names)


def slots(count: int, last: str = "and") -> str:
    return listed(["{}"] * count, last)
