"""Names for annotations."""

from datetime import datetime, timedelta
from typing import Union

Key = Union[str, bytes]
Time = Union[float, timedelta, datetime, None]
