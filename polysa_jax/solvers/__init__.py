"""Host drivers: they run searches, and pass every answer through the checker."""
