"""One model at several bond dimensions, and what that says about the limit of infinite D."""
