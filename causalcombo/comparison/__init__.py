"""The steps that designs share, by which a group's observed rows come to stand for a target."""
