import pyarrow as pa
import pytest

from skardi.columns.assignment import assign
from skardi.domain.errors import SkardiError


@pytest.mark.parametrize("value", [7e29, str(2**128 + 1)])
def test_a_number_too_large_for_a_decimal_column_does_not_wrap_around(value):
    with pytest.raises(SkardiError, match="column 'n'"):
        assign(pa.array([value]), pa.field("n", pa.decimal128(38, 9)))
