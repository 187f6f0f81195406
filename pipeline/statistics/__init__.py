"""What a channel paper reports: spreads, clusters, path loss; see docs/statistics.md."""
