"""The data that come with the package. README.md, beside this file, credits them."""

from importlib.resources import files

import pandas as pd

from ccrm.errors import choose


def dataset(name: str) -> pd.DataFrame:
    """A data set for the examples. There is one, "crabs".

    It has the `sex`, shell `length` and rear `width`, in millimetres, of 200 rock crabs (Campbell
    and Mahon, 1974).
    """
    choose("data set", name, ["crabs"])
    with (files("ccrm.studies") / f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)
