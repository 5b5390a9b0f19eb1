; The functions that every program may call. runtime.py fills in the names that follow a dollar
; sign, and describes the header of an arena.

declare double @llvm.pow.f64(double, double)
declare double @llvm.sqrt.f64(double)
declare double @llvm.fabs.f64(double)
declare double @llvm.floor.f64(double)
declare i64 @llvm.umin.i64(i64, i64)
declare ptr @realloc(ptr, i64)
declare void @free(ptr)
$DECLARE_ADVICE
declare void @llvm.memset.p0.i64(ptr, i8, i64, i1)
declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)
declare ptr @PyEval_SaveThread()
declare void @PyEval_RestoreThread(ptr)
declare i32 @PyErr_CheckSignals()
declare void @PyErr_Clear()
declare i32 @PyGILState_Ensure()
declare void @PyGILState_Release(i32)
declare ptr @PyObject_CallFunction(ptr, ptr, ...)

; The format with which Python's C interface passes one double.
@one_double = private constant [2 x i8] c"d\00"

; Run a program without Python's lock, and return its reason to stop.
define i64 @run(ptr %program, ptr %arena, ptr %tape) {
  %fuel = getelementptr i8, ptr %arena, i64 $FUEL
  store i64 $FULL_TANK, ptr %fuel
  call void @leave_python(ptr %arena, i1 false)
  call void %program(ptr %arena, ptr %tape)
  %reason = call i64 @enter_python(ptr %arena)
  ret i64 %reason
}

; An argument block: its arena, an image of that arena before any run, and the offset and the size
; of the part that follows the operands.
%block = type {ptr, ptr, i64, i64}

; Undo all that a run has left in a block's arena, and free what it has allocated.
define i64 @clear_up(ptr %block) {
  %fields = load %block, ptr %block
  %arena = extractvalue %block %fields, 0
  %image = extractvalue %block %fields, 1
  %start = extractvalue %block %fields, 2
  %bytes = extractvalue %block %fields, 3
  call i64 @release(ptr %arena)
  call void @llvm.memset.p0.i64(ptr %arena, i8 0, i64 $HEADER_BYTES, i1 false)
  %used = getelementptr i8, ptr %arena, i64 %start
  %fresh = getelementptr i8, ptr %image, i64 %start
  call void @llvm.memcpy.p0.p0.i64(ptr %used, ptr %fresh, i64 %bytes, i1 false)
  ret i64 0
}

; Take Python's lock, and return the reason to stop.
define private i64 @enter_python(ptr %arena) {
  %thread = getelementptr i8, ptr %arena, i64 $THREAD
  %state = load ptr, ptr %thread
  call void @PyEval_RestoreThread(ptr %state)
  %stop = getelementptr i8, ptr %arena, i64 $STOP
  %reason = load i64, ptr %stop
  ret i64 %reason
}

; Give up Python's lock. If Python has raised an error, that becomes the reason to stop.
define private void @leave_python(ptr %arena, i1 %raised) {
  %stop = getelementptr i8, ptr %arena, i64 $STOP
  %old = load i64, ptr %stop
  %reason = select i1 %raised, i64 $INTERRUPT, i64 %old
  store i64 %reason, ptr %stop
  %thread = getelementptr i8, ptr %arena, i64 $THREAD
  %state = call ptr @PyEval_SaveThread()
  store ptr %state, ptr %thread
  ret void
}

; Tell whether Python called the program on this thread, so that an error can be raised there.
define private i1 @came_from_python(ptr %arena) {
  %thread = getelementptr i8, ptr %arena, i64 $THREAD
  %state = load ptr, ptr %thread
  %answer = icmp ne ptr %state, null
  ret i1 %answer
}

; Tell whether a loop may begin another round, which burns a little fuel. When the fuel runs out,
; look whether the job or the leader has been stopped, which is the first word of either. Then run
; Python's signal handlers, which may raise, or else ask the job's own poll for an interrupt.
define i1 @may_go_on(ptr %arena) {
  %stop = getelementptr i8, ptr %arena, i64 $STOP
  %fuel = getelementptr i8, ptr %arena, i64 $FUEL
  %reason = load i64, ptr %stop
  %left = load i64, ptr %fuel
  %less = sub i64 %left, $WORK_PER_ROUND
  store i64 %less, ptr %fuel
  %running = icmp eq i64 %reason, 0
  %empty = icmp slt i64 %less, 0
  %due = and i1 %running, %empty
  br i1 %due, label %refuel, label %answer
answer:
  ret i1 %running
refuel:
  store i64 $FULL_TANK, ptr %fuel
  %job_field = getelementptr i8, ptr %arena, i64 $JOB
  %own_job = load ptr, ptr %job_field
  %leader_field = getelementptr i8, ptr %arena, i64 $LEADER
  %leader = load ptr, ptr %leader_field
  %leads = icmp eq ptr %leader, null
  %job = select i1 %leads, ptr %own_job, ptr %leader
  %alone = icmp eq ptr %job, null
  br i1 %alone, label %caller, label %others
others:
  %shared_reason = load atomic i64, ptr %job monotonic, align 8
  store i64 %shared_reason, ptr %stop
  %stopped = icmp ne i64 %shared_reason, 0
  br i1 %stopped, label %refuse, label %caller
refuse:
  ret i1 false
caller:
  %has_signals = call i1 @came_from_python(ptr %arena)
  br i1 %has_signals, label %signals, label %no_python
no_python:
  br i1 %alone, label %answer, label %in_job
in_job:
  br i1 %leads, label %find_poll, label %answer
find_poll:
  %poll_field = getelementptr i64, ptr %job, i64 $JOB_POLL
  %poll = load ptr, ptr %poll_field
  %has_poll = icmp ne ptr %poll, null
  br i1 %has_poll, label %ask, label %answer
ask:
  %polled_reason = call i64 %poll(ptr %job)
  store i64 %polled_reason, ptr %stop
  %is_undisturbed = icmp eq i64 %polled_reason, 0
  ret i1 %is_undisturbed
signals:
  call i64 @enter_python(ptr %arena)
  %status = call i32 @PyErr_CheckSignals()
  %raised = icmp ne i32 %status, 0
  call void @leave_python(ptr %arena, i1 %raised)
  %quiet = xor i1 %raised, true
  ret i1 %quiet
}

; Call a Python function with one number. It returns None, which needs no release. An error that it
; raises stops the program if Python called that, and is dropped otherwise.
define void @notify(ptr %arena, ptr %listener, double %number) {
  %can_raise = call i1 @came_from_python(ptr %arena)
  br i1 %can_raise, label %own_thread, label %foreign_thread
foreign_thread:
  %lock = call i32 @PyGILState_Ensure()
  call ptr (ptr, ptr, ...) @PyObject_CallFunction(ptr %listener, ptr @one_double, double %number)
  call void @PyErr_Clear()
  call void @PyGILState_Release(i32 %lock)
  ret void
own_thread:
  %reason = call i64 @enter_python(ptr %arena)
  %raising = icmp eq i64 %reason, $INTERRUPT
  br i1 %raising, label %skip, label %tell
skip:
  call void @leave_python(ptr %arena, i1 false)
  ret void
tell:
  %result = call ptr (ptr, ptr, ...) @PyObject_CallFunction(ptr %listener, ptr @one_double, double %number)
  %raised = icmp eq ptr %result, null
  call void @leave_python(ptr %arena, i1 %raised)
  ret void
}

; A growable buffer: its items, how many fit, how many are filled, the next buffer of the arena that
; holds memory, and the bytes of that memory.
%buffer = type {ptr, i64, i64, ptr, i64}

; The memory of the last large buffer that was released, or null. Its first word is its size. It is
; kept since fresh pages are slow to touch.
@spare = private global ptr null

; Return the place of item number %index, after growing the buffer if need be. Without memory for
; that, return null. The buffer should need no more than %expected items.
define ptr @reserve(ptr %arena, ptr %buffer, i64 %index, i64 %item_bytes, i64 %expected) {
start:
  %room_field = getelementptr %buffer, ptr %buffer, i64 0, i32 1
  %room = load i64, ptr %room_field
  %fits = icmp ult i64 %index, %room
  br i1 %fits, label %place, label %grow
grow:
  %doubled = shl i64 %index, 1
  %ample = add i64 %doubled, 16
  %capped = call i64 @llvm.umin.i64(i64 %ample, i64 %expected)
  %is_expected = icmp ult i64 %index, %expected
  %new_room = select i1 %is_expected, i64 %capped, i64 %ample
  %bytes = mul i64 %new_room, %item_bytes
  %has_grown = call i1 @grow(ptr %arena, ptr %buffer, i64 %bytes)
  br i1 %has_grown, label %grown, label %fail
fail:
  ret ptr null
grown:
  store i64 %new_room, ptr %room_field
  br label %place
place:
  %items = load ptr, ptr %buffer
  %offset = mul i64 %index, %item_bytes
  %item = getelementptr i8, ptr %items, i64 %offset
  ret ptr %item
}

; Give a buffer at least %bytes of memory, and tell whether there was so much.
define private i1 @grow(ptr %arena, ptr %buffer, i64 %bytes) {
start:
  %bytes_field = getelementptr %buffer, ptr %buffer, i64 0, i32 4
  %held_bytes = load i64, ptr %bytes_field
  %was_small = icmp ult i64 %held_bytes, $LEAST_SPARE_BUFFER
  %is_large = icmp uge i64 %bytes, $LEAST_SPARE_BUFFER
  %wants_spare = and i1 %was_small, %is_large
  br i1 %wants_spare, label %take_spare, label %measure
take_spare:
  %spare = atomicrmw xchg ptr @spare, ptr null acq_rel
  %has_spare = icmp ne ptr %spare, null
  br i1 %has_spare, label %move, label %measure
move:
  %spare_bytes = load i64, ptr %spare
  %held = load ptr, ptr %buffer
  call void @llvm.memcpy.p0.p0.i64(ptr %spare, ptr %held, i64 %held_bytes, i1 false)
  call void @hold(ptr %arena, ptr %buffer, ptr %spare, i64 %spare_bytes)
  call void @free(ptr %held)
  br label %measure
measure:
  %old = load ptr, ptr %buffer
  %old_bytes = load i64, ptr %bytes_field
  %has_memory = icmp ne ptr %old, null
  %is_ample = icmp uge i64 %old_bytes, %bytes
  %suffices = and i1 %has_memory, %is_ample
  br i1 %suffices, label %done, label %allocate
allocate:
  %new = call ptr @realloc(ptr %old, i64 %bytes)
  %failed = icmp eq ptr %new, null
  br i1 %failed, label %fail, label %allocated
fail:
  ret i1 false
allocated:
  call void @hold(ptr %arena, ptr %buffer, ptr %new, i64 %bytes)
  br i1 %is_large, label %advise, label %done
advise:
  call void @ask_for_huge_pages(ptr %new, i64 %bytes)
  br label %done
done:
  ret i1 true
}

; Ask the system to back a block with huge pages, which are far quicker to touch for the first time.
define void @ask_for_huge_pages(ptr %block, i64 %size) {
  %address = ptrtoint ptr %block to i64
  %page = and i64 %address, -$PAGE
  %lead = sub i64 %address, %page
  %bytes = add i64 %size, %lead
  $ADVISE
  ret void
}

; Note the memory that a buffer now holds. With its first, it joins the list of its arena.
define private void @hold(ptr %arena, ptr %buffer, ptr %items, i64 %bytes) {
start:
  %old = load ptr, ptr %buffer
  store ptr %items, ptr %buffer
  %bytes_field = getelementptr %buffer, ptr %buffer, i64 0, i32 4
  store i64 %bytes, ptr %bytes_field
  %is_first = icmp eq ptr %old, null
  br i1 %is_first, label %link, label %done
link:
  %first_field = getelementptr i8, ptr %arena, i64 $BUFFERS
  %next_field = getelementptr %buffer, ptr %buffer, i64 0, i32 3
  %first = load ptr, ptr %first_field
  store ptr %first, ptr %next_field
  store ptr %buffer, ptr %first_field
  br label %done
done:
  ret void
}

; Free the memory of a buffer, or else keep it as the spare and free the one before.
define private void @let_go(ptr %buffer) {
start:
  %items = load ptr, ptr %buffer
  %bytes_field = getelementptr %buffer, ptr %buffer, i64 0, i32 4
  %bytes = load i64, ptr %bytes_field
  %is_large = icmp uge i64 %bytes, $LEAST_SPARE_BUFFER
  %is_affordable = icmp ule i64 %bytes, $LARGEST_SPARE_BUFFER
  %keeps = and i1 %is_large, %is_affordable
  br i1 %keeps, label %keep, label %free
keep:
  store i64 %bytes, ptr %items
  %earlier = atomicrmw xchg ptr @spare, ptr %items acq_rel
  br label %free
free:
  %unwanted = phi ptr [%items, %start], [%earlier, %keep]
  call void @free(ptr %unwanted)
  ret void
}

; Free the memory of an arena's buffers, and of its counted arrays.
define i64 @release(ptr %arena) {
start:
  %counted_field = getelementptr i8, ptr %arena, i64 $COUNTED
  %counted = load ptr, ptr %counted_field
  call void @free(ptr %counted)
  store ptr null, ptr %counted_field
  %first_field = getelementptr i8, ptr %arena, i64 $BUFFERS
  br label %look
look:
  %field = phi ptr [%first_field, %start], [%next_field, %free]
  %buffer = load ptr, ptr %field
  %none = icmp eq ptr %buffer, null
  br i1 %none, label %done, label %free
free:
  call void @let_go(ptr %buffer)
  %next_field = getelementptr %buffer, ptr %buffer, i64 0, i32 3
  br label %look
done:
  ; The garbage collector may end an arena and a loan of it in either order.
  store ptr null, ptr %first_field
  ret i64 0
}

; Compare two doubles for qsort, with NaN last.
define i32 @compare(ptr %left, ptr %right) {
  %a = load double, ptr %left
  %b = load double, ptr %right
  %a_is_number = fcmp ord double %a, %a
  %b_is_number = fcmp ord double %b, %b
  %maybe_before = fcmp ult double %a, %b
  %maybe_after = fcmp ugt double %a, %b
  %before = and i1 %maybe_before, %a_is_number
  %after = and i1 %maybe_after, %b_is_number
  %minus = sext i1 %before to i32
  %plus = zext i1 %after to i32
  %order = add i32 %minus, %plus
  ret i32 %order
}

; Raise %x to a power. An exponent is data, like any other number, so the small whole and half ones
; are told apart here. For those, which are most, products and a root are ten times quicker than pow.
define double @power(double %x, double %exponent) {
start:
  %is_square = fcmp oeq double %exponent, 2.0
  br i1 %is_square, label %square, label %classify
square:
  %squared = fmul double %x, %x
  ret double %squared
classify:
  %size = call double @llvm.fabs.f64(double %exponent)
  %halves = fmul double %size, 2.0
  %whole_halves = call double @llvm.floor.f64(double %halves)
  %exact = fcmp oeq double %halves, %whole_halves
  %small = fcmp ole double %size, 8.0
  %simple = and i1 %exact, %small
  br i1 %simple, label %by_products, label %general
general:
  %result = call double @llvm.pow.f64(double %x, double %exponent)
  ret double %result
by_products:
  %count = fptosi double %halves to i64
  %has_half = trunc i64 %count to i1
  %unsigned_zero = fadd double %x, 0.0
  %base = select i1 %has_half, double %unsigned_zero, double %x
  br i1 %has_half, label %root, label %look
root:
  %rooted = call double @llvm.sqrt.f64(double %base)
  br label %look
look:
  %left = phi i64 [%count, %by_products], [%count, %root], [%fewer, %multiply]
  %product = phi double [1.0, %by_products], [%rooted, %root], [%more, %multiply]
  %finished = icmp slt i64 %left, 2
  br i1 %finished, label %sign, label %multiply
multiply:
  %more = fmul double %product, %base
  %fewer = sub i64 %left, 2
  br label %look
sign:
  %inverts = fcmp olt double %exponent, 0.0
  br i1 %inverts, label %invert, label %done
invert:
  %inverse = fdiv double 1.0, %product
  ret double %inverse
done:
  ret double %product
}
