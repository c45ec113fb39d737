"""From values to faults: which part moved, whether it is past its limit, and what to say."""
