"""Later releases may add keys to what an earlier one wrote, at any depth."""


def with_keys_of(written, opened):
    if isinstance(written, dict):
        return {key: with_keys_of(each, opened[key]) for key, each in written.items()}
    return opened
