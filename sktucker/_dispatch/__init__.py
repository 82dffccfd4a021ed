"""From whatever the user passed to the back end that suits it, if the work fits in memory."""
