"""Fuzz the text reader: `make fuzz`."""

import sys
import warnings

import atheris

with atheris.instrument_imports(include=["glopss_torch.io"]):
    from test_fuzz import SAMPLES, read

if __name__ == "__main__":
    for number, sample in enumerate(SAMPLES):
        with open(f"{sys.argv[1]}/sample{number}", "wb") as file:
            file.write(b"\0" + sample.encode())
    warnings.simplefilter("error", RuntimeWarning)
    atheris.Setup(sys.argv, read)
    atheris.Fuzz()
