"""What is kept: a version's folder, migrations, runs, snapshots, approvals and registered models."""
