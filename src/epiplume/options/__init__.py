"""The options that commands share."""

from epiplume.option import Option
from epiplume.options.choices import Names, Numbers, Times, quantile_name
