"""One job on several engines and devices: whether they agree, and what each costs."""
