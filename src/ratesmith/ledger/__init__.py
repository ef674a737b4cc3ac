"""What a workspace keeps: runs, versions, stored results, registered models and approvals."""
