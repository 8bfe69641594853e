"""The base of everything that `--json` prints."""

from pydantic import BaseModel, ConfigDict


class Record(BaseModel):
    """A frozen pydantic model whose numbers are all finite."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)
