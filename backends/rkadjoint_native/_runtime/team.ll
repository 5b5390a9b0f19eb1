; Threads that help a program with its groups of lanes. Each runs the program from its start, in an
; arena of its own, and leaves it once no group is left.

declare ptr @calloc(i64, i64)
declare void @free(ptr)
declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)
declare i32 @pthread_create(ptr, ptr, ptr, ptr)
declare i32 @pthread_join(ptr, ptr)
declare i32 @sched_yield()
declare i32 @usleep(i32)
declare i64 @release(ptr)
declare i1 @may_go_on(ptr)

; A team: the leader's arena, the program and its tape, the size of an arena and of the inputs that
; follow its header, how many threads have started and how many have finished, and those threads.
%team = type {ptr, ptr, ptr, i64, i64, i64, i64, [0 x ptr]}

; Start up to %count threads, unless this thread is itself a helper, or runs one of several members
; of a job, whose threads are busy already.
define void @start(ptr %team, i64 %count) {
start:
  %arena = load ptr, ptr %team
  %leader_field = getelementptr i8, ptr %arena, i64 $LEADER
  %leader = load ptr, ptr %leader_field
  %leads = icmp eq ptr %leader, null
  %job_field = getelementptr i8, ptr %arena, i64 $JOB
  %job = load ptr, ptr %job_field
  %started_field = getelementptr %team, ptr %team, i64 0, i32 5
  br i1 %leads, label %has_job, label %done
has_job:
  %alone = icmp eq ptr %job, null
  br i1 %alone, label %create, label %count_members
count_members:
  %members_field = getelementptr i64, ptr %job, i64 $JOB_MEMBERS
  %members = load i64, ptr %members_field
  %only = icmp eq i64 %members, 1
  br i1 %only, label %create, label %done
create:
  %k = phi i64 [0, %has_job], [0, %count_members], [%started, %created]
  %thread = getelementptr %team, ptr %team, i64 0, i32 7, i64 %k
  %error = call i32 @pthread_create(ptr %thread, ptr null, ptr @help, ptr %team)
  %worked = icmp eq i32 %error, 0
  br i1 %worked, label %created, label %done
created:
  %started = add i64 %k, 1
  store i64 %started, ptr %started_field
  %more = icmp slt i64 %started, %count
  br i1 %more, label %create, label %done
done:
  ret void
}

; Do a helper's part, and count it as finished. This is what its thread runs.
define private ptr @help(ptr %team) {
  %reason = call ptr @take_part(ptr %team)
  %finished_field = getelementptr %team, ptr %team, i64 0, i32 6
  atomicrmw add ptr %finished_field, i64 1 monotonic
  ret ptr %reason
}

; Run the program in a new arena with the leader's inputs, and return its reason to stop. A helper
; without memory takes no group, and the others do them all.
define private ptr @take_part(ptr %team) {
start:
  %fields = load {ptr, ptr, ptr, i64, i64}, ptr %team
  %leader = extractvalue {ptr, ptr, ptr, i64, i64} %fields, 0
  %program = extractvalue {ptr, ptr, ptr, i64, i64} %fields, 1
  %tape = extractvalue {ptr, ptr, ptr, i64, i64} %fields, 2
  %bytes = extractvalue {ptr, ptr, ptr, i64, i64} %fields, 3
  %input_bytes = extractvalue {ptr, ptr, ptr, i64, i64} %fields, 4
  %padded = add i64 %bytes, 64
  %memory = call ptr @calloc(i64 %padded, i64 1)
  %failed = icmp eq ptr %memory, null
  br i1 %failed, label %fail, label %run
fail:
  ret ptr null
run:
  %address = ptrtoint ptr %memory to i64
  %negated = sub i64 0, %address
  %to_cache_line = and i64 %negated, 63
  %arena = getelementptr i8, ptr %memory, i64 %to_cache_line
  %inputs = getelementptr i8, ptr %leader, i64 $HEADER_BYTES
  %own_inputs = getelementptr i8, ptr %arena, i64 $HEADER_BYTES
  call void @llvm.memcpy.p0.p0.i64(ptr %own_inputs, ptr %inputs, i64 %input_bytes, i1 false)
  %job_field = getelementptr i8, ptr %leader, i64 $JOB
  %own_job = getelementptr i8, ptr %arena, i64 $JOB
  %job = load ptr, ptr %job_field
  store ptr %job, ptr %own_job
  %own_leader = getelementptr i8, ptr %arena, i64 $LEADER
  store ptr %leader, ptr %own_leader
  call void %program(ptr %arena, ptr %tape)
  call i64 @release(ptr %arena)
  %stop = getelementptr i8, ptr %arena, i64 $STOP
  %reason = load ptr, ptr %stop
  call void @free(ptr %memory)
  ret ptr %reason
}

; Wait until the helpers have finished. Only the leader sees signals, so it must not block while
; another thread has a long way to go. It yields for about a millisecond, and after that it dozes.
define private void @await(ptr %team, ptr %arena, i64 %started) {
start:
  %finished_field = getelementptr %team, ptr %team, i64 0, i32 6
  %fuel = getelementptr i8, ptr %arena, i64 $FUEL
  br label %look
look:
  %round = phi i64 [0, %start], [%following, %yield], [%round, %doze]
  %finished = load atomic i64, ptr %finished_field monotonic, align 8
  %busy = icmp slt i64 %finished, %started
  br i1 %busy, label %wait, label %done
wait:
  %early = icmp slt i64 %round, 2000
  br i1 %early, label %yield, label %doze
yield:
  call i32 @sched_yield()
  %following = add i64 %round, 1
  br label %look
doze:
  call i32 @usleep(i32 200)
  %left = load i64, ptr %fuel
  %spent = udiv i64 $FULL_TANK, 100
  %less = sub i64 %left, %spent
  store i64 %less, ptr %fuel
  call i1 @may_go_on(ptr %arena)
  br label %look
done:
  ret void
}

; Join the helpers' threads. If one had a reason to stop, that becomes the leader's.
define void @join(ptr %team) {
start:
  %result = alloca i64
  %arena = load ptr, ptr %team
  %stop = getelementptr i8, ptr %arena, i64 $STOP
  %started_field = getelementptr %team, ptr %team, i64 0, i32 5
  %started = load i64, ptr %started_field
  call void @await(ptr %team, ptr %arena, i64 %started)
  br label %look
look:
  %k = phi i64 [0, %start], [%following, %wait]
  %more = icmp slt i64 %k, %started
  br i1 %more, label %wait, label %done
wait:
  %thread_field = getelementptr %team, ptr %team, i64 0, i32 7, i64 %k
  %thread = load ptr, ptr %thread_field
  call i32 @pthread_join(ptr %thread, ptr %result)
  %reason = load i64, ptr %result
  atomicrmw umax ptr %stop, i64 %reason monotonic
  %following = add i64 %k, 1
  br label %look
done:
  ret void
}
