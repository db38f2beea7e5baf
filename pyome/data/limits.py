"""How large a design may be."""

from pyome.errors import DataError

#: A fit holds some dozens of square matrices of this order, and factors several of them.
MAX_PARAMETERS = 4000


def check_size(rows: int, parameters: int, cause: str = "") -> None:
    """Refuse a design that is too wide. `cause` is a sentence to add, with a leading space."""
    if parameters > MAX_PARAMETERS:
        raise DataError(
            f"The model has {parameters:,} parameters, and the limit is {MAX_PARAMETERS:,}.{cause}"
        )
    if parameters > rows:
        raise DataError(
            f"The model has more parameters ({parameters:,}) than usable rows ({rows:,}),"
            f" so they cannot all be estimated.{cause or ' Use fewer columns.'}"
        )
