"""A fit set against its data. The part that every fit runs is in `core.findings`."""
