"""What the column ``status`` says of an estimate."""

OK = "ok"
BOUNDARY = "boundary"
UNIDENTIFIED = "unidentified"
