"""What operators do to stored data: backups, and renaming, removing or re-stepping a site."""
