node:
  replicas: 1
  resources: null
  disruptionBudget: {enabled: false}
router:
  replicas: 1
  resources: {limits: null}
  disruptionBudget: {enabled: false}
tls: {mode: insecure}
