; A crew of threads that help one run of a program with its large arrays. They start when enough
; such work has come to repay that, wait for more without sleeping, and end with the run.
;
; The leader takes every share that no helper has claimed, so a helper that the system has put aside
; holds nothing up, unless it is in the middle of a share.

declare i32 @pthread_create(ptr, ptr, ptr, ptr)
declare i32 @pthread_join(ptr, ptr)
declare i32 @sched_yield()
declare i32 @usleep(i32)

; A crew. Its first cache line holds the work: how many shares are unclaimed, or -1 to end; how many
; there are; the routine; and its words. The second holds how many shares the helpers have done,
; and how many more are to be offered before any helper is started.
; Then come how many helpers are still to be started, how many have been, and their threads.
%crew = type {i64, i64, ptr, ptr, [4 x i64], i64, [7 x i64], i64, i64, [0 x ptr]}

; Run a routine of shares.py in up to %most shares, or in one if the run has no crew.
define void @share(ptr %arena, ptr %routine, ptr %words, i64 %most) {
start:
  %crew_field = getelementptr i8, ptr %arena, i64 $CREW
  %crew = load ptr, ptr %crew_field
  %has_none = icmp eq ptr %crew, null
  br i1 %has_none, label %alone, label %count
count:
  %patience_field = getelementptr %crew, ptr %crew, i64 0, i32 6, i64 0
  %patience = load i64, ptr %patience_field
  %is_over = icmp slt i64 %patience, %most
  br i1 %is_over, label %publish, label %put_off
put_off:
  %left = sub i64 %patience, %most
  store i64 %left, ptr %patience_field
  br label %alone
alone:
  call void %routine(ptr %words, i64 0, i64 1)
  ret void
publish:
  store i64 0, ptr %patience_field
  %all_but_one = sub i64 %most, 1
  %helpers = call i64 @muster(ptr %crew, i64 %all_but_one)
  %has_few = icmp slt i64 %helpers, %most
  %others = select i1 %has_few, i64 %helpers, i64 %all_but_one
  %shares = add i64 %others, 1
  %shares_field = getelementptr %crew, ptr %crew, i64 0, i32 1
  %routine_field = getelementptr %crew, ptr %crew, i64 0, i32 2
  %words_field = getelementptr %crew, ptr %crew, i64 0, i32 3
  %done_field = getelementptr %crew, ptr %crew, i64 0, i32 5
  %done_before = load atomic i64, ptr %done_field monotonic, align 8
  %done_after = add i64 %done_before, %others
  store i64 %shares, ptr %shares_field
  store ptr %routine, ptr %routine_field
  store ptr %words, ptr %words_field
  store atomic i64 %others, ptr %crew release, align 8
  call void %routine(ptr %words, i64 0, i64 %shares)
  br label %look
look:
  %round = phi i64 [0, %publish], [%following, %wait]
  %done = load atomic i64, ptr %done_field acquire, align 8
  %finished = icmp eq i64 %done, %done_after
  br i1 %finished, label %return, label %wait
wait:
  call i1 @take_share(ptr %crew)
  %following = call i64 @idle(i64 %round)
  br label %look
return:
  ret void
}

; Start helpers until there are %enough or no more may be started, and return how many there are.
define private i64 @muster(ptr %crew, i64 %enough) {
start:
  %wanted_field = getelementptr %crew, ptr %crew, i64 0, i32 7
  %started_field = getelementptr %crew, ptr %crew, i64 0, i32 8
  br label %look
look:
  %wanted = load i64, ptr %wanted_field
  %started = load i64, ptr %started_field
  %may = icmp sgt i64 %wanted, 0
  %lacks = icmp slt i64 %started, %enough
  %more = and i1 %may, %lacks
  br i1 %more, label %create, label %done
create:
  %thread = getelementptr %crew, ptr %crew, i64 0, i32 9, i64 %started
  %error = call i32 @pthread_create(ptr %thread, ptr null, ptr @help, ptr %crew)
  %worked = icmp eq i32 %error, 0
  %count = zext i1 %worked to i64
  %now_started = add i64 %started, %count
  %still_wanted = sub i64 %wanted, 1
  store i64 %now_started, ptr %started_field
  store i64 %still_wanted, ptr %wanted_field
  br label %look
done:
  ret i64 %started
}

; Claim a share and do it, if one is left. The work cannot change until that share is done.
define private i1 @take_share(ptr %crew) {
start:
  %share = load atomic i64, ptr %crew monotonic, align 8
  %is_left = icmp sgt i64 %share, 0
  br i1 %is_left, label %claim, label %none
claim:
  %fewer = sub i64 %share, 1
  %outcome = cmpxchg ptr %crew, i64 %share, i64 %fewer acquire monotonic
  %claimed = extractvalue {i64, i1} %outcome, 1
  br i1 %claimed, label %work, label %none
work:
  %fields = load {i64, i64, ptr, ptr}, ptr %crew
  %shares = extractvalue {i64, i64, ptr, ptr} %fields, 1
  %routine = extractvalue {i64, i64, ptr, ptr} %fields, 2
  %words = extractvalue {i64, i64, ptr, ptr} %fields, 3
  call void %routine(ptr %words, i64 %share, i64 %shares)
  %done_field = getelementptr %crew, ptr %crew, i64 0, i32 5
  atomicrmw add ptr %done_field, i64 1 release
  ret i1 true
none:
  ret i1 false
}

; Pass the time in one round of a wait, and return the number of the next. The first rounds spin for
; some microseconds, the next yield the processor for some milliseconds, and the rest doze.
define private i64 @idle(i64 %round) {
start:
  %following = add i64 %round, 1
  %spins = icmp slt i64 %round, 4000
  br i1 %spins, label %done, label %rest
rest:
  %yields = icmp slt i64 %round, 12000
  br i1 %yields, label %yield, label %doze
yield:
  call i32 @sched_yield()
  br label %done
doze:
  call i32 @usleep(i32 50)
  br label %done
done:
  ret i64 %following
}

; Take shares until the crew is dismissed. This is what a helper's thread runs.
define private ptr @help(ptr %crew) {
start:
  br label %look
look:
  %round = phi i64 [0, %start], [0, %try], [%following, %wait]
  %unclaimed = load atomic i64, ptr %crew monotonic, align 8
  %is_dismissed = icmp slt i64 %unclaimed, 0
  br i1 %is_dismissed, label %done, label %try
try:
  %worked = call i1 @take_share(ptr %crew)
  br i1 %worked, label %look, label %wait
wait:
  %following = call i64 @idle(i64 %round)
  br label %look
done:
  ret ptr null
}

; Give a run a crew of so many helpers, unless it is one of several members of a job, whose threads
; are busy already.
define void @hire(ptr %arena, ptr %crew, i64 %helpers) {
start:
  %job_field = getelementptr i8, ptr %arena, i64 $JOB
  %job = load ptr, ptr %job_field
  %has_none = icmp eq ptr %job, null
  br i1 %has_none, label %enrol, label %count_members
count_members:
  %members_field = getelementptr i64, ptr %job, i64 $JOB_MEMBERS
  %members = load i64, ptr %members_field
  %only = icmp eq i64 %members, 1
  br i1 %only, label %enrol, label %done
enrol:
  %wanted_field = getelementptr %crew, ptr %crew, i64 0, i32 7
  %started_field = getelementptr %crew, ptr %crew, i64 0, i32 8
  %crew_field = getelementptr i8, ptr %arena, i64 $CREW
  %patience_field = getelementptr %crew, ptr %crew, i64 0, i32 6, i64 0
  store i64 0, ptr %crew
  store i64 $SHARES_BEFORE_A_CREW, ptr %patience_field
  store i64 %helpers, ptr %wanted_field
  store i64 0, ptr %started_field
  store ptr %crew, ptr %crew_field
  br label %done
done:
  ret void
}

; End the threads of a run's crew, if it has one.
define void @dismiss(ptr %arena) {
start:
  %crew_field = getelementptr i8, ptr %arena, i64 $CREW
  %crew = load ptr, ptr %crew_field
  %has_none = icmp eq ptr %crew, null
  br i1 %has_none, label %done, label %tell
tell:
  store ptr null, ptr %crew_field
  store atomic i64 -1, ptr %crew monotonic, align 8
  %started_field = getelementptr %crew, ptr %crew, i64 0, i32 8
  %started = load i64, ptr %started_field
  br label %look
look:
  %k = phi i64 [0, %tell], [%following, %wait]
  %more = icmp slt i64 %k, %started
  br i1 %more, label %wait, label %done
wait:
  %thread_field = getelementptr %crew, ptr %crew, i64 0, i32 9, i64 %k
  %thread = load ptr, ptr %thread_field
  call i32 @pthread_join(ptr %thread, ptr null)
  %following = add i64 %k, 1
  br label %look
done:
  ret void
}
