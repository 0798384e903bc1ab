RoostBench.main(RoostBench.Topic.Churn, System.argv())
