"""What every layer shares: grids, periods, units, files, threads and errors."""

VERSION = "1.2.0"
