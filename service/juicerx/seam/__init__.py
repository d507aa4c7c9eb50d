"""What juicerx's own clients and tools need beyond its public names. It is internal, and may change in any release.

The modules are split by what they load, so that a command waits only for what it uses:

    errors    the errors that a command reports in one line     nothing
    inputs    the receiver's own input checks and limits        NumPy
    codec     request and reply bodies                          NumPy
    solver    detection and estimation as separate steps        numba
    packets   the demapper, the polar code and its decoder      numba
    service   running the service                               numba, FastAPI and SQLAlchemy
"""
