; Running one program for each member of a job. Any number of threads may work on the same job.
; JobWord in runtime.py describes a job.

declare ptr @calloc(i64, i64)
declare ptr @malloc(i64)
declare void @free(ptr)
declare i64 @release(ptr)
declare ptr @PyEval_SaveThread()
declare void @PyEval_RestoreThread(ptr)
declare i64 @llvm.umin.i64(i64, i64)
declare void @llvm.memset.p0.i64(ptr, i8, i64, i1)
declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)

; Take members until none is left or the job is stopped. One arena serves them all, and is cleared
; between them. A program for members side by side goes on to take further ones by itself.
; %thread is Python's state for this thread, or null.
define void @work(ptr %job, ptr %thread) {
start:
  %next_field = getelementptr i64, ptr %job, i64 $JOB_NEXT
  %count_field = getelementptr i64, ptr %job, i64 $JOB_MEMBERS
  %program_field = getelementptr i64, ptr %job, i64 $JOB_PROGRAM
  %bytes_field = getelementptr i64, ptr %job, i64 $JOB_ARENA_BYTES
  %width_field = getelementptr i64, ptr %job, i64 $JOB_WIDTH
  %width = load i64, ptr %width_field
  %count = load i64, ptr %count_field
  %program = load ptr, ptr %program_field
  %bytes = load i64, ptr %bytes_field
  %padded = add i64 %bytes, 64
  %memory = call ptr @calloc(i64 %padded, i64 1)
  %address = ptrtoint ptr %memory to i64
  %negated = sub i64 0, %address
  %to_cache_line = and i64 %negated, 63
  %arena = getelementptr i8, ptr %memory, i64 %to_cache_line
  %stop = getelementptr i8, ptr %arena, i64 $STOP
  %fuel = getelementptr i8, ptr %arena, i64 $FUEL
  %own_thread = getelementptr i8, ptr %arena, i64 $THREAD
  %own_job = getelementptr i8, ptr %arena, i64 $JOB
  %own_member = getelementptr i8, ptr %arena, i64 $MEMBER
  %failed = icmp eq ptr %memory, null
  %first_reason = select i1 %failed, i64 $NO_MEMORY, i64 0
  br label %take
take:
  %reason = phi i64 [%first_reason, %start], [%last_reason, %run]
  %fuel_left = phi i64 [$FULL_TANK, %start], [%last_fuel, %run]
  %used = phi i64 [0, %start], [%bytes, %run]
  %earlier_reason = atomicrmw umax ptr %job, i64 %reason monotonic
  %any_reason = or i64 %reason, %earlier_reason
  %member = atomicrmw add ptr %next_field, i64 %width monotonic
  %running = icmp eq i64 %any_reason, 0
  %exists = icmp slt i64 %member, %count
  %go = and i1 %running, %exists
  br i1 %go, label %run, label %done
run:
  call void @llvm.memset.p0.i64(ptr %arena, i8 0, i64 %used, i1 false)
  store i64 %fuel_left, ptr %fuel
  store ptr %thread, ptr %own_thread
  store ptr %job, ptr %own_job
  store i64 %member, ptr %own_member
  call void %program(ptr %arena)
  call i64 @release(ptr %arena)
  %last_reason = load i64, ptr %stop
  %last_fuel = load i64, ptr %fuel
  br label %take
done:
  call void @free(ptr %memory)
  ret void
}

; Work on a job without Python's lock, which the caller holds.
define i64 @work_for_python(ptr %job) {
  %thread = call ptr @PyEval_SaveThread()
  call void @work(ptr %job, ptr %thread)
  call void @PyEval_RestoreThread(ptr %thread)
  ret i64 0
}

; A parcel: a copy of a buffer's items that outlives the arena, and its size in bytes.
%parcel = type {ptr, i64}

; Fill a parcel with a copy of %items. Without memory for that, stop the program.
define void @pack(ptr %arena, ptr %parcel, ptr %items, i64 %bytes) {
  %never_zero = add i64 %bytes, 1
  %copy = call ptr @malloc(i64 %never_zero)
  %failed = icmp eq ptr %copy, null
  br i1 %failed, label %fail, label %fill
fail:
  %stop = getelementptr i8, ptr %arena, i64 $STOP
  store i64 $NO_MEMORY, ptr %stop
  ret void
fill:
  call void @llvm.memcpy.p0.p0.i64(ptr %copy, ptr %items, i64 %bytes, i1 false)
  %bytes_field = getelementptr %parcel, ptr %parcel, i64 0, i32 1
  store ptr %copy, ptr %parcel
  store i64 %bytes, ptr %bytes_field
  ret void
}

; Fill a row up to %row_bytes with copies of the last item among its first %bytes, if it has any.
; Each round doubles the copies.
define private void @pad(ptr %row, i64 %bytes, i64 %row_bytes, i64 %item_bytes) {
start:
  %last = sub i64 %bytes, %item_bytes
  %source = getelementptr i8, ptr %row, i64 %last
  %is_empty = icmp eq i64 %bytes, 0
  br i1 %is_empty, label %done, label %double
double:
  %filled = phi i64 [%bytes, %start], [%further, %double]
  %ready = sub i64 %filled, %last
  %lacking = sub i64 %row_bytes, %filled
  %copied = call i64 @llvm.umin.i64(i64 %ready, i64 %lacking)
  %target = getelementptr i8, ptr %row, i64 %filled
  call void @llvm.memcpy.p0.p0.i64(ptr %target, ptr %source, i64 %copied, i1 false)
  %further = add i64 %filled, %copied
  %more = icmp ult i64 %further, %row_bytes
  br i1 %more, label %double, label %done
done:
  ret void
}

; Free %count parcels, after filling a row from each, unless %rows is null.
define i64 @unpack(ptr %parcels, i64 %count, ptr %rows, i64 %row_bytes, i64 %item_bytes) {
start:
  %discards = icmp eq ptr %rows, null
  br label %each
each:
  %k = phi i64 [0, %start], [%following, %each]
  %parcel = getelementptr %parcel, ptr %parcels, i64 %k
  %bytes_field = getelementptr %parcel, ptr %parcel, i64 0, i32 1
  %items = load ptr, ptr %parcel
  %bytes = load i64, ptr %bytes_field
  %copied = select i1 %discards, i64 0, i64 %bytes
  %offset = mul i64 %k, %row_bytes
  %row = getelementptr i8, ptr %rows, i64 %offset
  call void @llvm.memcpy.p0.p0.i64(ptr %row, ptr %items, i64 %copied, i1 false)
  call void @pad(ptr %row, i64 %copied, i64 %row_bytes, i64 %item_bytes)
  call void @free(ptr %items)
  store ptr null, ptr %parcel
  %following = add i64 %k, 1
  %more = icmp slt i64 %following, %count
  br i1 %more, label %each, label %done
done:
  ret i64 0
}
