"""Exceptions of both packages. They live here because momentgen never imports ccrm."""


class CCRMError(Exception):
    """Base of every error that ccrm and momentgen raise for bad input."""


class SpecificationError(CCRMError, ValueError):
    """The options, the formula or the moment conditions do not describe a usable model."""


class DataError(CCRMError, ValueError):
    """The data cannot be read, or cannot be used as they are."""


class IdentificationError(CCRMError, ValueError):
    """The regressors or the conditions cannot pin down the parameters."""


class CCRMWarning(UserWarning):
    """A result was returned, but should not be taken at face value."""
