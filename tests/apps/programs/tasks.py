import os

import work
from celery import Celery

app = Celery(broker=os.environ["QUEUE"])
app.conf.task_default_queue = os.environ["RATES"]
run = app.task(work.run, name="run")
