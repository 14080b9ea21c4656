"""What `pattern = "wide"` needs beyond the tracker: satellites that light their whole footprint are named
from how power and frequency change over a pass."""
