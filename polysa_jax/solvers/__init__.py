"""The host's driver: it cuts batches into chunks, launches programs, audits their answers, and finishes the rest."""
