resources:
  experiments:
    runs:
      name: /Users/${workspace.current_user.userName}/${bundle.name}-${bundle.target}
