"""All that inspects, copies or restores users' objects, so that released calls keep working."""
